"""The phase-field higher-order active contour of Peng, Jermyn, Prinet and Zerubia."""
