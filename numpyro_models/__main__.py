from numpyro_models.cli import main

main()
