"""The stages that work on roads as lines. Each reads and writes partitions on the workers, and resumes."""
