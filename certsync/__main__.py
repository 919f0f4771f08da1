from certsync.cli import main

main()
