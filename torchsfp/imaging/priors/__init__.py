"""What picks a natural image among those that fit: total variation, a user's denoiser, or U-Nets."""
