"""From a latent Student t mixture to y as it is recorded: warped, bounded, rounded or counted."""
