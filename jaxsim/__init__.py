"""x"""
from . import methods, random
__version__="0.1.0"
