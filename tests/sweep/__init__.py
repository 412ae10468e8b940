"""Wide random cases, outside CI: is the true error within ``error_estimate``?"""
