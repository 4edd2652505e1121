"""Ground that the imagery covers but does not show: under clouds, haze and their shadows."""
