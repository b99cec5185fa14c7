"""The Fisher information of a schedule of counts, and the methods that compute it."""
