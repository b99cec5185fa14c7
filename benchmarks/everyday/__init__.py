"""Designs and information for populations with deaths, or with an unknown detection probability."""
