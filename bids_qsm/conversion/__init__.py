"""From a scanner's export to a BIDS dataset. dcm2niix does all reading of images."""
