"""The protocol of a kernel, and its three moves: propose, weigh, select."""
