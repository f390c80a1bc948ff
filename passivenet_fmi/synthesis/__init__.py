"""The methods that choose gains. They propose experiments and are told the results."""
