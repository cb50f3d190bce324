# Compiles an Elixir service. Given a second path it also starts the service, and reports on it there.
defmodule Vulcan.Guest do
  def main([source]) do
    compile(source)
    System.halt(0)
  end

  def main([source, vitals]) do
    module = compile(source)
    names = %{tenant_id: System.get_env("TENANT_ID"), service_id: System.get_env("SERVICE_ID")}
    supervisor = self()

    # Its own process, which stays: start_link may return it, and what it links to lives only as long as it does.
    spawn_monitor(fn ->
      send(supervisor, {:started, module.start_link(names)})
      Process.sleep(:infinity)
    end)

    watch(nil, vitals)
  end

  defp compile(source) do
    quoted = source |> File.read!() |> Code.string_to_quoted!(file: source)
    compiled = quoted |> Code.compile_quoted(source) |> Enum.map(&elem(&1, 0))
    # A nested module is compiled before the one around it.
    module = Enum.find(compiled, List.first(compiled), &(&1 == first_module(quoted)))

    cond do
      module == nil -> fail("the code defines no module")
      function_exported?(module, :start_link, 1) -> module
      true -> fail("its first module, #{inspect(module)}, does not export start_link/1")
    end
  rescue
    error -> fail(Exception.format_banner(:error, error))
  end

  defp first_module({:__block__, _, parts}), do: Enum.find_value(parts, &first_module/1)
  defp first_module({:defmodule, _, [{:__aliases__, _, names} | _]}), do: Module.concat(names)
  defp first_module(_), do: nil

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
      250 -> watch(service, vitals)
    end
  end

  defp report(service, vitals) do
    with true <- is_pid(service),
         [message_queue_len: queued, reductions: reductions] <- Process.info(service, [:message_queue_len, :reductions]) do
      figures = [memory_bytes: 0, message_queue_len: queued, reductions: reductions, atom_count: :erlang.system_info(:atom_count)]
      File.write(vitals <> ".new", "{" <> Enum.map_join(figures, ",", fn {name, value} -> ~s("#{name}":#{value}) end) <> "}")
      File.rename(vitals <> ".new", vitals)
    end
  end

  defp fail(message) do
    IO.puts(:stderr, message)
    System.halt(1)
  end
end

Vulcan.Guest.main(System.argv())
