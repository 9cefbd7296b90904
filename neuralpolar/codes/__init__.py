"""The polar transform, codes and CRCs."""
