from neurojoint.cli import main

main()
