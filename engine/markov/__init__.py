"""The birth-death chain: generators, transition probabilities and moment equations."""
