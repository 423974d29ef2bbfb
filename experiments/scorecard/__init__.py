"""`infer` on every open problem, beside the figures of the last release."""
