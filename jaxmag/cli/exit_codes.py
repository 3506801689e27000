"""What the command returns to the shell."""

SUCCESS = 0
SYSTEM_FAULT = 1
BAD_INPUT = 2  # as argparse has it
INTERRUPTED = 130  # 128 + SIGINT, as shells have it
