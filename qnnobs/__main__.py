from qnnobs.cli import main

main()
