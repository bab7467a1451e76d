"""The parties of link-admm, which negotiate one shared offer for each OD pair."""
