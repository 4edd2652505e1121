"""The default likelihood: a small U-Net that starts from shipped weights and is fine-tuned on the scene."""
