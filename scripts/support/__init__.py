"""What the commands of scripts/ share. Nothing here is run by hand."""
