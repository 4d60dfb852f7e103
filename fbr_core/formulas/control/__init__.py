"""The best controls: maximising the Hamiltonian of the HJB equation."""
