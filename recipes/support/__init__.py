"""Models and comparison methods that the recipes share."""
