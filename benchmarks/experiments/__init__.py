"""The scripts behind the manual's figures on training and data."""
