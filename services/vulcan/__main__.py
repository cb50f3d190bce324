from vulcan.cli import main

main()
