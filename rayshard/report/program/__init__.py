"""What the runs of one recorded program come to, together."""
