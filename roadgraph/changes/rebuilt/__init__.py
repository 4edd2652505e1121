"""Roads that were rebuilt: what comes and what goes is one decision."""
