"""Small pieces that every layer uses: argument checks, labels and number formatting."""
