"""From arrival times to TOAs, a spin model, and steps in frequency."""
