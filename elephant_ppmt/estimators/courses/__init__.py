"""How latent power and coherency run their course from window to window."""
