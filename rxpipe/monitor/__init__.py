"""The live view of `rxpipe run --monitor`."""
