"""Methods for a firm whose assets are a compensated jump diffusion."""
