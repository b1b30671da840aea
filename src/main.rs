fn main() -> std::process::ExitCode {
    respgate::main()
}
