"""The Markov decision process: its states, actions, objective, policies and Bellman operator."""
