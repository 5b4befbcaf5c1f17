"""`edft-pw.x`: run an input as pw.x does, with its printed blocks and its save folder."""
