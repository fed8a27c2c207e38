"""The likelihood of the shared unknowns, with each row's latent values integrated out."""
