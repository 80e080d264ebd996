from reserve_opt.cli import main

main()
