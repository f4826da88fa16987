"""Sander and Meiss's results. Lists follow the order uniform, wba, skew, left, megno."""
