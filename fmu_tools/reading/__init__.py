"""From an FMU file to checked facts about it. Nothing here runs the FMU's code."""
