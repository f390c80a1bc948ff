"""Choose the edge filter of a sampled loop: on the identified models, and then on the agents."""
