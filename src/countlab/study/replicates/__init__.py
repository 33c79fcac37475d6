"""What happens to each replicate: its data are drawn, fitted and summarised."""
