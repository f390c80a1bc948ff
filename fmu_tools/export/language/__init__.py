"""Read Modelica, and write it again in the few plain forms that rumoca is trusted to flatten."""
