from certsync.cli import run

run()
