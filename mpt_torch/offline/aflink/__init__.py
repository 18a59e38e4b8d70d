"""AFLink: joins tracks by their motion alone (Du et al., "StrongSORT: Make DeepSORT Great Again", 2023)."""
