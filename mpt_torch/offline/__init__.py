"""Post-processing that needs whole tracks."""
