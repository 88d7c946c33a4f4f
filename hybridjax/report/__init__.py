"""What every plot and page shares: the look of figures, and the HTML."""
