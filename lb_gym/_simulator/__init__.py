"""The one simulator behind both environments and compiled evaluation."""
