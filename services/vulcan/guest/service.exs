# Compiles an Elixir service, whose first module must export start_link/1.
#
# Given only the source's path, it checks the source and ends. Given a second path it also starts the service, writes
# the service's figures to that file a few times a second, and ends when the service does.
defmodule Vulcan.Guest do
  @report_interval_ms 250

  def main([source]) do
    compile(source)
    System.halt(0)
  end

  def main([source, vitals]) do
    module = compile(source)
    names = %{tenant_id: System.get_env("TENANT_ID"), service_id: System.get_env("SERVICE_ID")}
    supervisor = self()

    # start_link is called in a process of its own, which never ends. start_link may return that process, and what it
    # links to lives only as long as that process does.
    spawn_monitor(fn ->
      send(supervisor, {:started, module.start_link(names)})
      Process.sleep(:infinity)
    end)

    watch(nil, vitals)
  end

  # Returns the module that is the service.
  defp compile(source) do
    quoted = source |> File.read!() |> Code.string_to_quoted!(file: source)
    compiled = quoted |> Code.compile_quoted(source) |> Enum.map(&elem(&1, 0))
    # A nested module is compiled before the one around it.
    module = Enum.find(compiled, List.first(compiled), &(&1 == first_module(quoted)))

    cond do
      module == nil -> fail("error: the code defines no module")
      function_exported?(module, :start_link, 1) -> module
      true -> fail("error: its first module, #{inspect(module)}, does not export start_link/1")
    end
  rescue
    error in [CompileError, SyntaxError, TokenMissingError] -> fail(Exception.format_banner(:error, error))
  catch
    kind, reason ->
      banner = Exception.format_banner(kind, reason, __STACKTRACE__)
      fail("error: #{String.trim_leading(banner, "** ")}#{place(__STACKTRACE__, source)}")
  end

  # What a module's body or a macro raises has its place only in the stack trace.
  defp place(stacktrace, source) do
    Enum.find_value(stacktrace, "", fn entry ->
      location = elem(entry, tuple_size(entry) - 1)
      if to_string(location[:file]) == source and location[:line], do: "\n  #{source}:#{location[:line]}"
    end)
  end

  defp first_module({:__block__, _, parts}), do: Enum.find_value(parts, &first_module/1)
  defp first_module({:defmodule, _, [{:__aliases__, _, names} | _]}), do: Module.concat(names)
  defp first_module(_), do: nil

  # `service` is nil until start_link has returned.
  defp watch(service, vitals) do
    report(service, vitals)

    receive do
      {:started, {:ok, pid}} when is_pid(pid) ->
        Process.monitor(pid)
        watch(pid, vitals)

      {:started, other} ->
        fail("start_link/1 returned #{inspect(other)}, not {:ok, pid}")

      {:DOWN, _, :process, _, reason} when reason in [:normal, :shutdown] ->
        System.halt(0)

      {:DOWN, _, :process, _, reason} ->
        fail(Exception.format_exit(reason))
    after
      @report_interval_ms -> watch(service, vitals)
    end
  end

  defp report(service, vitals) do
    with true <- is_pid(service),
         info = Process.info(service, [:message_queue_len, :reductions]),
         [message_queue_len: queued, reductions: reductions] <- info do
      # The host fills in the memory, which it measures for the whole machine.
      figures = [
        memory_bytes: 0,
        message_queue_len: queued,
        reductions: reductions,
        atom_count: :erlang.system_info(:atom_count)
      ]

      # The file is replaced in one step, so that the host never reads half of it.
      File.write(vitals <> ".new", to_json(figures))
      File.rename(vitals <> ".new", vitals)
    end
  end

  defp to_json(figures) do
    members = Enum.map_join(figures, ",", fn {name, value} -> ~s("#{name}":#{value}) end)
    "{" <> members <> "}"
  end

  defp fail(message) do
    IO.puts(:stderr, message)
    System.halt(1)
  end
end

Vulcan.Guest.main(System.argv())
