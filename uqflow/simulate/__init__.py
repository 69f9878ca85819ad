"""Known flows seen through modelled instruments, independent of the engines."""
