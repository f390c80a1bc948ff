"""Run the code of Windows libraries on Linux, in a small host program under Wine."""
