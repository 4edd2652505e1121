"""The phase field of directed networks, after El Ghoul, Jermyn and Zerubia."""
