"""What the user describes: agents, ports, the network and its controllers."""
