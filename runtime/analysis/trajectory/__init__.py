"""What `mdl analyse` finds in the frames of a run."""
