"""Open, build and run FMUs. Nothing here knows of networks or gains."""
