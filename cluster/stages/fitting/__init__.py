"""The parts of a fit: surveying the scene, fine-tuning the network in rounds, and checking it on hidden map."""
