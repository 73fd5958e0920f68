"""The first tier: fused loops on the user's own arrays, in the user's numbering."""
