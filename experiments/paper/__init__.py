"""These experiments reproduce the results of Sander and Meiss."""
