"""From files to files: settings, tiles, the run folder and executors."""
