"""The two ends of cover: claims on arrival, and the rush before expiry."""
